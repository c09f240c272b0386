//go:build bench && linux

package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
)

// client asks for no compression, and keeps a connection for each concurrent request.
var client = &http.Client{Transport: &http.Transport{DisableCompression: true, MaxIdleConnsPerHost: 256}}

// send passes the body of a 200 reply to read.
func send(request *http.Request, read func(io.Reader) error) error {
	response, err := client.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		text, _ := io.ReadAll(io.LimitReader(response.Body, 500))
		return fmt.Errorf("%s: %s %s", request.URL, response.Status, text)
	}
	if err := read(response.Body); err != nil {
		return err
	}
	return discard(response.Body)
}

func get(ctx context.Context, url string, read func(io.Reader) error) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return err
	}
	return send(request, read)
}

func post(ctx context.Context, url, token, contentType string, body io.Reader, read func(io.Reader) error) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, url, body)
	if err != nil {
		return err
	}
	request.Header.Set("Content-Type", contentType)
	if token != "" {
		request.Header.Set("Authorization", "Bearer "+token)
	}
	return send(request, read)
}

func into[T any](value *T) func(io.Reader) error {
	return func(r io.Reader) error { return json.NewDecoder(r).Decode(value) }
}

func discard(r io.Reader) error {
	_, err := io.Copy(io.Discard, r)
	return err
}

func syncURL(base, method, did string) string {
	return base + "/xrpc/com.atproto.sync." + method + "?did=" + did
}
