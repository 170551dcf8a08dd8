"""The discretisation in space: bases, mirrors, blocks, the gradient and the Laplacian."""
