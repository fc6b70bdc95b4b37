"""The container's health check: exits 0 while the service on this host is ready."""

import os
import sys

import httpx

scheme = "https" if os.environ.get("FEWBIT_TLS_CERT") else "http"
port = os.environ.get("FEWBIT_PORT", "").strip()  # it may be blank, or the URL that Kubernetes sets
url = f"{scheme}://127.0.0.1:{port if port.isdecimal() else 8000}/readyz"
# The certificate names the public host, and the probe carries nothing.
sys.exit(not httpx.get(url, verify=False, trust_env=False, timeout=4).is_success)
