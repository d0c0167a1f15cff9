"""The programs that fit the recipes' shares."""
