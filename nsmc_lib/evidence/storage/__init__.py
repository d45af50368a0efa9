"""What a later run goes on from: the state in a checkpoint, and the design in a saved estimate.

`state` is the way in. `records` gives each stored field its name, `packing` turns those records
into JSON and floats, and `older_formats` translates what earlier releases wrote.
"""
