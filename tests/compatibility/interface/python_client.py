"""Describes the Python client in the format of shapes.ts. It reads the package's sources, as a JSON map, on stdin."""

import ast
import json
import sys

trees = {name: ast.parse(text) for name, text in json.load(sys.stdin).items()}
definitions = {}
for tree in trees.values():
    for node in tree.body:
        if isinstance(node, ast.ClassDef | ast.FunctionDef | ast.AsyncFunctionDef):
            definitions[node.name] = node
        elif isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Name):
            definitions[node.targets[0].id] = node.value

shapes = [{}]
classes = {}


def add(shape):
    shapes.append(shape)
    return f"#{len(shapes) - 1}"


def is_public(name):
    return not name.startswith("_") or name.endswith("__")


def describe(node):
    if isinstance(node, ast.ClassDef):
        return describe_class(node)
    if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
        return describe_function(node)
    if isinstance(node, ast.BinOp):
        return f"{describe(node.left)}|{describe(node.right)}"
    if isinstance(node, ast.Constant) and node.value is None:
        return "null"
    if isinstance(node, ast.Subscript):
        container = ast.unparse(node.value)
        parts = node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
        if container == "Literal":
            return "|".join(f"={part.value}" for part in parts)
        return add({f"<{container}{index or ''}>": describe(part) for index, part in enumerate(parts)})
    if isinstance(node, ast.Name) and node.id in definitions:
        return describe(definitions[node.id])
    name = ast.unparse(node) if node else "Any"
    return {"Any": "unknown", "str": "string"}.get(name, name)


def describe_function(node):
    if any(ast.unparse(decorator) == "property" for decorator in node.decorator_list):
        return describe(node.returns)
    args = node.args
    positional = [arg for arg in args.posonlyargs + args.args if arg.arg not in ("self", "cls")]
    shape = {}
    for index, arg in enumerate(positional):
        mark = "?" if index >= len(positional) - len(args.defaults) else ""
        shape[f"({index}){mark}"] = describe(arg.annotation)
        if arg in args.args:
            shape[f"({arg.arg}){mark}"] = describe(arg.annotation)
    for arg, default in zip(args.kwonlyargs, args.kw_defaults, strict=True):
        shape[f"({arg.arg}){'?' if default else ''}"] = describe(arg.annotation)
    for key, arg in (("(*)?", args.vararg), ("(**)?", args.kwarg)):
        if arg:
            shape[key] = describe(arg.annotation)
    is_generator = any(isinstance(each, ast.Yield) for each in ast.walk(node))
    is_awaited = isinstance(node, ast.AsyncFunctionDef) and not is_generator
    shape["<awaited>" if is_awaited else "()"] = describe(node.returns)
    return add(shape)


def members_of(node):
    members = {}
    for base in map(ast.unparse, node.bases):
        members |= members_of(definitions[base]) if base in definitions else {f"<{base}>": ""}
    mark = "?" if any(keyword.arg == "total" and not keyword.value.value for keyword in node.keywords) else ""
    for member in node.body:
        if isinstance(member, ast.AnnAssign):
            members[member.target.id + mark] = describe(member.annotation)
        elif isinstance(member, ast.FunctionDef | ast.AsyncFunctionDef) and is_public(member.name):
            # A constructor that takes an unexported class, such as the transport, is not for programs to call.
            annotations = {ast.unparse(arg.annotation) for arg in member.args.args if arg.annotation}
            if not any(isinstance(definitions.get(name), ast.ClassDef) for name in annotations - set(exported)):
                members[member.name] = describe(member)
    for each in ast.walk(node):
        is_stored = isinstance(each, ast.Attribute) and isinstance(each.ctx, ast.Store)
        if is_stored and ast.unparse(each.value) == "self" and is_public(each.attr):
            members.setdefault(each.attr, "unknown")
    return members


def describe_class(node):
    if node.name not in classes:
        shape = {"<handed out>": ""}
        classes[node.name] = add(shape)
        shape |= members_of(node)
    return classes[node.name]


exported = next(
    ast.literal_eval(node.value)
    for node in trees["__init__.py"].body
    if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "__all__"
)
shapes[0] = {name: describe(definitions[name]) for name in exported}
json.dump(shapes, sys.stdout)
