"""Run by a baseline's Python. It reads a pickled call, then makes it and prints its seconds for each further line."""

import pickle
import sys
import time

if __name__ == "__main__":
    answers = sys.stdout
    sys.stdout = sys.stderr
    call = pickle.load(sys.stdin.buffer)
    for _ in sys.stdin.buffer:
        started = time.perf_counter()
        value = call()
        print(time.perf_counter() - started, file=answers, flush=True)
        del value
