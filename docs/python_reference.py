"""Generates the reference's section on Python, from the signatures and docstrings of the public names."""

import ast
import inspect
import re
import textwrap
from functools import cached_property
from itertools import pairwise

import gridbed
import gridbed.cosim
import gridbed.gym

PUBLIC_MEMBERS = {
    "Explanation": "ideal_cost actual_cost causes notes to_dict",
    "InputError": "",
    "Observation": "decision time signals forecast past_forecast_errors",
    "RunAborted": "",
    "Scenario": "",
    "Simulator": "",
}
"""For the classes that users receive and do not create, unless their docstring lists the members itself.

Any other class shows its constructor and all its own members.
"""
_LISTING = "The public attributes are"


def _signature(function):
    """Return a function's parameters with their defaults, and without annotations."""
    signature = inspect.signature(function)
    parameters = [p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"]
    return str(signature.replace(parameters=parameters, return_annotation=signature.empty))


def _attribute_docstrings(cls):
    """Return the strings that stand under the attributes of a class, in its body or in its `__init__`."""
    docstrings = {}
    for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(cls)))):
        if isinstance(node, ast.ClassDef | ast.FunctionDef):
            for statement, following in pairwise(node.body):
                is_text = isinstance(following, ast.Expr) and isinstance(following.value, ast.Constant)
                if isinstance(statement, ast.Assign | ast.AnnAssign) and is_text:
                    target = (
                        statement.target if isinstance(statement, ast.AnnAssign) else statement.targets[0]
                    )
                    docstrings[ast.unparse(target).removeprefix("self.")] = following.value.value
    return docstrings


def _member_rows(cls, names):
    attributes = _attribute_docstrings(cls)
    for name in names:
        member = inspect.getattr_static(cls, name, None)
        if inspect.isfunction(member):
            yield f"`{name}{_signature(member)}`", member.__doc__
        elif isinstance(member, property | cached_property):
            yield f"`{name}`", member.__doc__
        else:
            yield f"`{name}`", attributes[name]


def _prose(docstring):
    """Return a docstring without its examples, which the manual's pages give, and its list of members."""
    paragraphs = re.split(r"\n\n+", inspect.cleandoc(docstring))
    return "\n\n".join(paragraph for paragraph in paragraphs if not paragraph.startswith((" ", _LISTING)))


def _class_blocks(title, cls, markdown_table):
    yield f"### `{title}`\n\n{_prose(cls.__doc__)}"
    _, _, listing = cls.__doc__.partition(_LISTING)
    if listing:
        rows = list(_member_rows(cls, re.findall(r"`(\w+)`", listing.partition(".")[0])))
    elif cls.__name__ in PUBLIC_MEMBERS:
        rows = list(_member_rows(cls, PUBLIC_MEMBERS[cls.__name__].split()))
    else:
        own = [name for name in [*_attribute_docstrings(cls), *vars(cls)] if not name.startswith("_")]
        rows = list(_member_rows(cls, dict.fromkeys(own)))
        if "__init__" in vars(cls) and cls.__init__.__doc__:
            rows.insert(0, (f"`{cls.__name__}{_signature(cls.__init__)}`", cls.__init__.__doc__))
    if rows:
        yield markdown_table(["Member", "Description"], rows)


def python_blocks(markdown_table):
    """Yield a heading and a description for each public name."""
    yield "## Python\n\nOnly the names that are listed here are public."
    for module in (gridbed, gridbed.gym, gridbed.cosim):
        for name in module.__all__:
            value = getattr(module, name)
            title = f"{module.__name__}.{name}"
            if inspect.isclass(value):
                yield from _class_blocks(title, value, markdown_table)
            else:
                yield f"### `{title}{_signature(value)}`\n\n{_prose(value.__doc__)}"
