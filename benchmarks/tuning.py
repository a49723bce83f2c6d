"""The peers' best settings per case: the search for them, and the file that keeps them."""

import json
from pathlib import Path

from benchmarks.contenders import CONTENDERS

FILE = Path(__file__).with_name("settings.json")
# A candidate must win by more than the noise of a short measurement.
CLEAR_WIN = 0.95


def stored():
    return json.loads(FILE.read_text()) if FILE.exists() else {}


def best_settings(case, solver):
    return CONTENDERS[case.task][solver].defaults | stored().get(f"{case.name} {solver}", {})


def tune(case, solver, measure, limit):
    """Vary one setting at a time, keep each change that helps, and return the best measurement."""
    contender = CONTENDERS[case.task][solver]
    best = measure(case, solver, best_settings(case, solver), limit=limit)
    for name, candidates in contender.choices.items():
        for value in [value for value in candidates if value != best.settings[name]]:
            to_beat = CLEAR_WIN * best.seconds if best.solved else limit
            # A first run is slower than the median, so the trial gets some slack.
            slack = min(limit, max(1.5 * to_beat, 0.2))
            trial = measure(case, solver, best.settings | {name: value}, limit=slack)
            if trial.solved and trial.seconds < to_beat:
                best = trial
    changes = {name: value for name, value in best.settings.items() if value != contender.defaults[name]}
    entries = sorted((stored() | {f"{case.name} {solver}": changes}).items())
    lines = [f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in entries if value]
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    return best
