"""Write the pages of docs/reference, or with --check fail if the committed ones differ."""

import sys
from pathlib import Path

from scripts.references import browser, commands, python

ROOT = Path(__file__).resolve().parents[2]
_NOTICE = "<!-- Generated from the code by `make docs`. Change the code, and not this file. -->"


def main() -> None:
    pages = {
        "commands": commands.page(),
        "python": python.page(),
        "browser": browser.page(ROOT / "web_client"),
    }
    for name, blocks in pages.items():
        path = ROOT / f"docs/reference/{name}.md"
        text = "\n\n".join(filter(None, [_NOTICE, *blocks])) + "\n"
        if "--check" not in sys.argv:
            path.write_text(text, encoding="utf-8")
        elif path.read_text(encoding="utf-8") != text:
            sys.exit(f"docs/reference/{name}.md does not match the code: run `make docs`")


if __name__ == "__main__":
    main()
