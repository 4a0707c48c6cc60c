"""Images and volumes, by dual ascent from coarse to fine."""
