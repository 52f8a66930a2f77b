"""Write api.md from the docstrings of the public names."""

import inspect
import textwrap
from pathlib import Path

import jaxdesign as jd

PAGE = Path(__file__).with_name("api.md")
# The members that users may rely on. The others serve the library and its contributors.
PUBLIC_MEMBERS = {
    "contains", "draw", "ess", "from_draws", "iat", "mean", "observe", "problem", "propose",
    "sample", "save", "std", "to_arviz", "utility", "value",
}  # fmt: skip


def _signature(item):
    signature = inspect.signature(item)
    bare = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    return signature.replace(parameters=bare, return_annotation=signature.empty)


def _entry(name, item, level):
    text, prompt, example = inspect.getdoc(item).partition(">>>")
    parts = [f"{'#' * level} {name}"]
    if callable(item) and item is not jd.DesignWarning and "__dataclass_fields__" not in vars(item):
        call = textwrap.fill(f"{name}{_signature(item)}", 96, subsequent_indent="    ")
        parts.append(f"```text\n{call}\n```")
    parts.append(text.strip())
    return parts + [f"```pycon\n{prompt}{example}\n```"] * bool(example)


def _members(kind):
    found = {}
    for base in reversed(kind.__mro__):
        if base.__module__.startswith("jaxdesign"):
            found.update({key: base for key in vars(base) if key in PUBLIC_MEMBERS})
    lines = []
    for key in sorted(found):
        item = getattr(kind, key)
        if (inspect.isroutine(item) or isinstance(item, property)) and item.__doc__:
            form = _signature(item) if callable(item) else ""
            lines.append(f"- `.{key}{form}`: {' '.join(item.__doc__.split())}")
    return ["\n".join(lines)] * bool(lines)


def render():
    parts = ["# API reference", "Generated from the docstrings by `make_api.py`."]
    modules = [getattr(jd, name) for name in jd.__all__ if inspect.ismodule(getattr(jd, name))]
    for module in (jd, *modules):
        prefix = module.__name__.replace("jaxdesign", "jd")
        parts += [f"## {prefix}", inspect.getdoc(module)]
        for name in module.__all__:
            if callable(item := getattr(module, name)):
                parts += _entry(f"{prefix}.{name}", item, 3)
                parts += _members(item) if inspect.isclass(item) else []
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
