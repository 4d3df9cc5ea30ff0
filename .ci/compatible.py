"""Compare the public interface with that of a released commit, by griffe."""

import sys

import griffe

# These defaults follow the size of the problem. Every call that worked still does.
SIZED = {("study", "chains"), ("sweep", "chains")}


def is_allowed(change: griffe.Breakage) -> bool:
    new_default = change.kind is griffe.BreakageKind.PARAMETER_CHANGED_DEFAULT
    return new_default and (change.obj.name, change.new_value.name) in SIZED


old = griffe.load_git("sketchjax", ref=sys.argv[1], resolve_aliases=True)
new = griffe.load("sketchjax", search_paths=["."], resolve_aliases=True)
breaks = [c.explain() for c in griffe.find_breaking_changes(old, new) if not is_allowed(c)]
sys.exit("\n".join(breaks) or None)
