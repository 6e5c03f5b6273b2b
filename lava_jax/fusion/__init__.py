"""Pure, differentiable fusion of picture and sound evidence."""
