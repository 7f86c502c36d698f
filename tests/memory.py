"""Measuring the memory that a call takes."""

import tracemalloc

import discogpu as dg


def peak_bytes(work, budget=None):
    with dg.options(memory=budget):
        tracemalloc.start()
        try:
            work()
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
