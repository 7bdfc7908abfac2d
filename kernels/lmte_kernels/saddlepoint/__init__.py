"""The kernels here compute the saddlepoint likelihood of blocks of animals by recursions."""
