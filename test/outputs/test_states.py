import pytest

from constellation_merge_ros.outputs.states import StateLog
from constellation_merge_ros.views import Localization

LOCALIZED, UNCERTAIN, LOST = Localization


def log_of(*spells):
    """One sample a second, for so many seconds in each state."""
    log, states = StateLog(), [state for state, seconds in spells for _ in range(seconds)]
    for second, state in enumerate(states):
        log.add(second * 10**9 + 5, float(second), state, f"It is {state.value}, for now.")
    return log


def test_a_row_is_written_for_each_change_of_state_or_reason(tmp_path):
    log = log_of((LOST, 2), (LOCALIZED, 3))
    log.add(7 * 10**9, 7.0, LOCALIZED, "Another.")
    log.write(tmp_path / "status.csv")
    assert (tmp_path / "status.csv").read_text().splitlines() == [
        "seconds,state,reason",
        '0.000000005,lost,"It is lost, for now."',
        '2.000000005,localized,"It is localized, for now."',
        "7.000000000,localized,Another.",
    ]
    assert log.samples_in(LOST).tolist() == [True] * 2 + [False] * 4


@pytest.mark.parametrize(
    ("spells", "words"),
    [
        ([(LOCALIZED, 60)], ""),
        ([(UNCERTAIN, 9), (LOST, 9), (LOCALIZED, 60)], ""),
        ([(LOCALIZED, 9), (UNCERTAIN, 2), (LOCALIZED, 9)], ""),
        ([(LOST, 40), (LOCALIZED, 21)], "for 40.0 of 60.0 s: lost from 0.0 to 40.0 s (It is lost, for now)"),
        ([(LOCALIZED, 9), (LOST, 1), (LOCALIZED, 9)], "lost from 9.0 to 10.0 s"),
        ([(LOCALIZED, 9), (UNCERTAIN, 8), (LOCALIZED, 9)], "uncertain from 9.0 to 17.0 s"),
        ([(LOCALIZED, 9), (UNCERTAIN, 1)], "uncertain at the end of the run. Why."),
        ([(LOCALIZED, 9), (LOST, 2)] * 5 + [(LOCALIZED, 1)], "and 2 more in status.csv"),
    ],
)
def test_what_is_worth_a_warning(spells, words):
    log, final = log_of(*spells), spells[-1][0]
    said = " ".join(log.warnings(final, "Why."))
    assert words in said if words else not said
    assert bool(log.remarks(final, "Why.")) == (len(spells) > 1)
