"""The files of earlier releases, from the repository's history."""

import subprocess

import pytest

from support import ROOT

SECOND_RELEASE, LAST_RELEASE = "3f3b2ed", "623f1c9"


def git(*arguments):
    done = subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True)
    return done.stdout if done.returncode == 0 else pytest.skip("needs the repository's history")


def unpack(release, path, folder):
    subprocess.run(["tar", "x"], input=git("archive", release, path), cwd=folder, check=True)
