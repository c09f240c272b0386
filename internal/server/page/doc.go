// Package page is the public web page: what the mirror holds, and a browser for
// its repos. It is rendered on the server and has no scripts.
//
//	/                                 the mirror
//	/?id=ID                           redirects to the repo of a DID or handle
//	/repo/DID                         state, collections and downloads
//	/repo/DID/COLLECTION              records, a page at a time
//	/repo/DID/COLLECTION/KEY          one record
package page
