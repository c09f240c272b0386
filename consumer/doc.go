// Package consumer reads the firehose of an AT Protocol relay or PDS.
//
// [Decode] turns a frame into an [Event]. A [Consumer] keeps a subscription alive and hands
// over its events one at a time. Neither hashes nor verifies anything: all that an event
// says is the sender's word until its blocks have been checked.
package consumer
