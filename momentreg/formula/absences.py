"""What an expression says about missing values: which it fills, and whether it makes its own."""

from __future__ import annotations

import ast

from momentreg.formula.syntax import called

# Calls that ask whether a value is missing, and calls that may choose another in its place.
TESTS = ("is_na", "isna", "isnull", "notna", "notnull", "isnan", "isfinite")
LOGIC = ("_and", "_or", "_not", "_in")
_FILLS = ("fillna", "nan_to_num", "combine_first", "fmax", "fmin", "ffill", "bfill", "interpolate")
_CHOICES = ("ifelse", "np.where")
COMPARING = ("eq", "ne", "lt", "le", "gt", "ge", "between", "isin")


def filled(root: ast.expr) -> set[str]:
    """The aliases that are tested for missing values; and those that may be replaced, unless
    they decide the choice."""

    def aliases(node: ast.AST) -> set[str]:
        return {item.id for item in ast.walk(node) if isinstance(item, ast.Name)}

    tested, replaced, deciding = set(), set(), set()
    for node in ast.walk(root):
        function = called(node) or ""
        if isinstance(node, ast.Compare) or function in LOGIC:
            deciding |= aliases(node)
        elif function.rpartition(".")[2] in TESTS:
            tested |= aliases(node)
        elif isinstance(node, ast.Call) and function.rpartition(".")[2] in _FILLS:
            tested |= aliases(
                node.args[0] if function.startswith("np.") and node.args else node.func
            )
            replaced |= aliases(node)
        elif isinstance(node, ast.Call) and function in _CHOICES and node.args:
            deciding |= aliases(node.args[0])
            replaced |= aliases(node)
    return tested | (replaced - deciding)


def tested(root: ast.expr) -> set[str]:
    """The aliases of which a call such as ``is.na`` asks whether they are missing."""
    tests = [node for node in ast.walk(root) if (called(node) or "").rpartition(".")[2] in TESTS]
    return {item.id for test in tests for item in ast.walk(test) if isinstance(item, ast.Name)}


def blanks(root: ast.expr, names: set[str]) -> bool:
    """Whether values are set to missing on purpose, by ``NA`` or by pandas' ``x.where(test)``."""
    return bool(names & {"NA", "np.nan"}) or any(
        isinstance(node, ast.Call)
        and isinstance(node.func, ast.Attribute)
        and node.func.attr in ("where", "mask")
        and len(node.args) + len(node.keywords) == 1
        for node in ast.walk(root)
    )


class KeepMissing(ast.NodeTransformer):
    """Where missing values reach a comparison, it must not turn them into False."""

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        return _known(node, node.left, *node.comparators)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        function = called(node) or ""
        if function == "np.where" and len(node.args) == 3:
            node.func = ast.Name("ifelse", ast.Load())
        elif function in ("_in", "np.isin") and node.args:
            return _known(node, node.args[0])
        elif isinstance(node.func, ast.Attribute) and node.func.attr in COMPARING:
            return _known(node, node.func.value, *([] if node.func.attr == "isin" else node.args))
        return node


def _known(*arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name("_known", ast.Load()), list(arguments), [])
