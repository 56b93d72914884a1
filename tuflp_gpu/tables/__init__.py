"""A planner's tables, in stages: files, cells, a mapping that guessing drafts, and building."""
