"""Search over plans: paths that may leave the policy in many fluents, and at many steps."""
