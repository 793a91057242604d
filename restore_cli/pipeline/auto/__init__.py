"""What `restore auto` adds to the pipeline. It only fills in the request, which then runs like any other.

`traits` and `trials` measure the image, `policy` chooses from those measurements alone, and `retries` decides
what to try after a doubtful result.
"""
