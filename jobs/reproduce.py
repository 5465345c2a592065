"""`gdro reproduce` as a Ray job: ray job submit --working-dir . -- python jobs/reproduce.py --out URI"""

import sys

from gdro_dist.cli import main

if __name__ == "__main__":
    main(["reproduce", *sys.argv[1:]])
