"""The machinery of `nsmc rebuild`: which notebooks run, how, and the record that is kept."""
