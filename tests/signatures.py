"""List the public callables of the package, with their parameters."""

import inspect

import orthocp_sklearn


def parameters(function):
    """Return the name, kind and default of each. A required one has no default."""
    return [
        [p.name, p.kind.name, *([] if p.default is p.empty else [repr(p.default)])]
        for p in inspect.signature(function).parameters.values()
    ]


def public_signatures(module=orthocp_sklearn, prefix=""):
    found = {}
    for name in module.__all__:
        item = getattr(module, name)
        if inspect.ismodule(item):
            found |= public_signatures(item, f"{prefix}{name}.")
            continue
        if inspect.isclass(item) and issubclass(item, Warning):
            found[prefix + name] = []
            continue
        found[prefix + name] = parameters(item)
        for method, function in inspect.getmembers(item, inspect.isroutine):
            if not method.startswith("_"):
                found[f"{prefix}{name}.{method}"] = parameters(function)
    return found
