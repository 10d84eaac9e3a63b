"""What can be done with a page in any browser, given a way to run a script in it and to click."""

import json
import time
from abc import ABC, abstractmethod
from typing import Any

from slam_core.errors import AnchorSlamError

PATIENCE_S = 120.0  # It only keeps a failure from hanging.


class BrowserError(AnchorSlamError):
    pass


class OpenPage(ABC):
    @abstractmethod
    def evaluate(self, expression: str) -> Any:
        """The expression's value as JSON has it. A promise is waited for."""

    @abstractmethod
    def click_at(self, x: float, y: float) -> None: ...

    @abstractmethod
    def screenshot(self) -> bytes:
        """What the window shows, as a PNG."""

    @property
    def faults(self) -> list[str]:
        """The page's uncaught errors, if the browser tells of them."""
        return []

    def until(self, expression: str) -> Any:
        """Wait for the expression to be truthy, and return its value."""
        deadline_s = time.monotonic() + PATIENCE_S
        while not (value := self.evaluate(expression)):
            if time.monotonic() > deadline_s:
                shown = self.evaluate("document.body.innerText")
                raise BrowserError(f"{expression} never held. The page says {shown!r}. {self.faults}")
            time.sleep(0.1)
        return value

    def until_it_says(self, text: str) -> None:
        self.until(f"document.body.innerText.includes({json.dumps(text)})")

    def click(self, text: str) -> None:
        """Click the first visible button that has this text, once it is enabled."""
        buttons = "[...document.querySelectorAll('button:enabled')].filter((it) => it.checkVisibility())"
        box = self.until(
            f"{buttons}.find((button) => button.textContent === {json.dumps(text)})"
            "?.getBoundingClientRect().toJSON()"
        )
        self.click_at(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
