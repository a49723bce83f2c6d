"""Side-by-side measurements (`python -m benchmarks`) and the paper's experiments (`benchmarks.paper`)."""

from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
RESULTS = ROOT / "benchmarks" / "results"
