"""A progress bar that appears only for slow work, and only where a person is watching."""

import sys
import time
from collections.abc import Iterator, Sequence

from .._ranks import rank_in
from .._solver.rounds import rounds
from .._solver.track import Track

DELAY = 2.0


def _watched() -> bool:
    return not rank_in() and ("ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty()))


def watched_rounds(tracks: Sequence[Track], label: str, show: bool) -> Iterator[None]:
    """`rounds`, with a bar that counts solved lams."""
    chains = [chain for track in tracks for chain in track.chains]
    began, bar = time.monotonic(), None
    try:
        for _ in rounds(tracks):
            yield
            if show and time.monotonic() - began > DELAY and _watched():
                done, total = sum(chain.done for chain in chains), sum(chain.end for chain in chains)
                if bar is None:
                    from tqdm.auto import tqdm

                    bar = tqdm(desc=label, total=total, initial=done, unit="fit", leave=False)
                bar.total = total
                bar.update(done - bar.n)
    finally:
        if bar is not None:
            bar.close()
