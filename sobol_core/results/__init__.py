"""One typed record for each stage's answer. JSON is made from these, and only at the edge."""
