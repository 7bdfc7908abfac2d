"""These kernels compute the saddlepoint likelihood of blocks of animals by recursions."""
