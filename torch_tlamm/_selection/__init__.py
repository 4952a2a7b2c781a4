"""The fitting entry points: one lam, a path, cross-validation and an information criterion."""
