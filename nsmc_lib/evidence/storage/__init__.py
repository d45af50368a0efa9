"""What a later run continues from: the state in a checkpoint, and a saved estimate's design.

`state` is the way in. `records` gives each stored field its name, `packing` turns those records
into JSON and floats, and `older_formats` translates what earlier releases wrote.
"""
