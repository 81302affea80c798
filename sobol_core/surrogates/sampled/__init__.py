"""Parts of any surrogate by sampling it: for dependent inputs, and for Shapley effects."""
