package mst

// CommonPrefix lets the interop vectors reach the prefix count.
var CommonPrefix = commonPrefix
