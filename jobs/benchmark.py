"""The benchmarks of docs/performance.md: python jobs/benchmark.py [NAME ...] [--m5 FILE] [--yaz FILE]"""

import argparse
import importlib
import sys
from pathlib import Path

NAMES = [
    "solver",
    "balls",
    "truth",
    "levels",
    "intervals",
    "policy",
    "search",
    "worst_cases",
    "random_models",
    "gpu",
    "divergence",
    "actors",
    "engine",
    "sweep",
    "tuning",
    "families",
    "demand",
    "orders",
    "portfolio",
    "hedging",
    "replenishment",
    "features",
    "choice",
    "claims",
    "navigation",
    "plausibility",
    "promises",
]

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["solver"], help=f"any of {', '.join(NAMES)}; default: solver")
    parser.add_argument("--m5", help="an M5 sales file")
    parser.add_argument("--yaz", help="the YAZ restaurant's daily demand")
    parser.add_argument("--prices", help="daily prices, a column per asset")
    parser.add_argument("--bart", help="BART's daily exits, a column per station")
    parser.add_argument("--epex", help="hourly power prices with their forecasts")
    parser.add_argument("--vn2", help="the folder of the VN2 challenge's files")
    parser.add_argument("--eth-ucy", help="the folder of the five pedestrian splits")
    parser.add_argument("--sgan", help="the folder of the unpooled SocialGAN checkpoints")
    parser.add_argument("--out", help="a folder for pictures, or to keep and resume runs in")
    parser.add_argument("--baseline", help="a checkout of an earlier release, to time beside this one")
    parser.add_argument("--first", type=int, default=0, help="the first seed of the generated problems")
    parser.add_argument("--count", type=int, help="how many problems, backtests or contexts")
    arguments = parser.parse_args()
    for name in arguments.names:
        if name not in NAMES:
            parser.error(f"there is no benchmark '{name}'; choose from {', '.join(NAMES)}")
        print(f"\n== {name}", flush=True)
        importlib.import_module(f"benchmarks.{name}").main(arguments)
