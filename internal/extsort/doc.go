// Package extsort sorts more key-value pairs than fit in memory, by writing
// sorted runs to a spill store and merging them.
package extsort
