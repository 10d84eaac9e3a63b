"""The page that a phone opens: plain ES modules, served as they are. docs/web.md describes it."""
