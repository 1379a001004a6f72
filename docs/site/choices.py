"""How the API reference reads a parameter's choices, such as ``{"min", "1se"}``."""

import re
from typing import Any

import griffe


class PlainChoices(griffe.Extension):
    """Griffe would drop their quotes, and show the first as the default whatever the signature says."""

    def on_instance(self, *, obj: griffe.Object, **context: Any) -> None:
        if obj.docstring:
            text = re.sub(r"^(\w+ : )\{(.*?)\}", r"\1one of \2", obj.docstring.value, flags=re.MULTILINE)
            obj.docstring.value = re.sub(r'^(\w+ : \w+ or )"', r'\1the word "', text, flags=re.MULTILINE)
