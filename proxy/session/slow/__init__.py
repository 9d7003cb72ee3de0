"""The slow path: statements that must wait for the pipeline, for the catalog or for the policy store."""
