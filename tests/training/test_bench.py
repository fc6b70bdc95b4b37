"""`fewbit-rx bench`, whose times mean something only if it does the work that it names."""

import pytest

from commands import run
from fewbit_rx.errors import FewbitError
from support import rows_of


def test_the_benchmark_of_adcs_times_each_route_against_gain_control(tmp_path):
    run(["bench", "--quick", "--parts", "adcs", "--out", tmp_path])
    rows = rows_of(tmp_path / "adcs.csv")
    assert len({(row["route"], row["adc"]) for row in rows}) == 3 * 3 + 2  # two are tracked
    assert {float(row["times_as_long"]) for row in rows if row["adc"] == "gain control"} == {1}


@pytest.mark.slow
def test_the_benchmark_of_uplink_times_slots_that_decode(tmp_path):
    run(["bench", "--quick", "--parts", "uplink", "--out", tmp_path])
    assert min(float(row["share_decoded"]) for row in rows_of(tmp_path / "uplink.csv")) > 0.7


@pytest.mark.parametrize(
    ("flags", "words"), [([], "needs --ocudu"), (["--ocudu", "."], "is not a folder in which")]
)
def test_the_part_with_ocudu_says_what_it_needs(flags, words):
    with pytest.raises(FewbitError, match=words):
        run(["bench", "--quick", "--parts", "ocudu", *flags])
