"""Small tools that every other part uses. They know nothing of data or models."""
