"""The progress line of a fit: its stage, and how far that has come."""

import time

from tqdm import tqdm


class Progress:
    """A context that shows one line, such as "Chains: effective size 620 of 1,400, about 12 s left"."""

    def __init__(self, shown: bool = False) -> None:
        self._bar = tqdm(bar_format="{desc} [{elapsed}]", disable=not shown, miniters=0)
        self._stage, self._began = "", time.perf_counter()

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, error: object, *_: object) -> None:
        if error is None:
            self.stage("Fitted")
        self._bar.close()

    def stage(self, name: str) -> None:
        self._stage, self._began = name, time.perf_counter()
        self._bar.set_description_str(name)

    def note(self, text: str, share_done: float | None = None) -> None:
        """Say how far the stage has come. From `share_done`, of its work, comes the time left."""
        if share_done:
            left = (time.perf_counter() - self._began) * max(0, 1 / share_done - 1)
            text += f", about {left:.0f} s left" if left < 120 else f", about {left / 60:.0f} min left"
        self._bar.set_description_str(f"{self._stage}: {text}", refresh=False)
        self._bar.update(0)
