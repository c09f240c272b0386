// Package durable writes files that appear whole or not at all, even across a
// power loss, and reports free disk space.
package durable
