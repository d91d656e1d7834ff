"""The verbs, and the PointSet that they return."""
