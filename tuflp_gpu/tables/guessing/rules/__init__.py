"""Small rules that each settle one thing, ask about it, or say what was assumed.

Each has an example in its docstring, where ``depots(id, rent)`` is a table and its headers.
`order.py` lists them all.
"""
