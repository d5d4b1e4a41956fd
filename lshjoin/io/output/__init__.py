"""Writing pairs, clusters and the records that `dedup` keeps."""
