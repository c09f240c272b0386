package archive

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"

	"github.com/starmirror/starmirror/commit"
	"github.com/starmirror/starmirror/internal/config"
)

const (
	signerMetadata = "Signing-Key"
	// requestAttempts covers a hiccup. The archiver's own back-off covers an outage.
	requestAttempts = 3
	// stallTimeout ends a connection on which no byte has moved.
	stallTimeout = 30 * time.Second
)

// A bucket keeps files in an S3 bucket.
type bucket struct {
	client       minio.Core
	name, prefix string
}

func newBucket(c config.Config) (*bucket, error) {
	endpoint, err := url.Parse(cmp.Or(c.S3Endpoint, "https://s3.amazonaws.com"))
	if err != nil {
		return nil, fmt.Errorf("--s3-endpoint: %w", err)
	}
	sources := []credentials.Provider{&credentials.EnvAWS{}, &credentials.FileAWSCredentials{}}
	if c.S3InstanceCredentials {
		sources = append(sources, &credentials.IAM{})
	}
	opts := &minio.Options{
		Creds: credentials.NewChainCredentials(sources), Secure: endpoint.Scheme == "https",
		// Without a region, the client asks the endpoint for the bucket's.
		Region:    cmp.Or(os.Getenv("AWS_REGION"), os.Getenv("AWS_DEFAULT_REGION")),
		Transport: newTransport(), MaxRetries: requestAttempts,
	}
	if c.S3Endpoint != "" {
		opts.BucketLookup = minio.BucketLookupPath // so that no other host name is looked up
	}
	client, err := minio.NewCore(endpoint.Host, opts)
	if err != nil {
		return nil, fmt.Errorf("--s3-endpoint: %w", err)
	}
	b := &bucket{client: *client, name: c.ArchiveURL.Bucket}
	if c.ArchiveURL.Prefix != "" {
		b.prefix = c.ArchiveURL.Prefix + "/"
	}
	return b, nil
}

func newTransport() *http.Transport {
	dialer := &net.Dialer{Timeout: 10 * time.Second}
	return &http.Transport{
		Proxy: http.ProxyFromEnvironment,
		DialContext: func(ctx context.Context, network, address string) (net.Conn, error) {
			conn, err := dialer.DialContext(ctx, network, address)
			if err != nil {
				return nil, err
			}
			return stallConn{conn}, nil
		},
		MaxIdleConnsPerHost: 128, IdleConnTimeout: stallTimeout / 2, DisableCompression: true,
	}
}

// A stallConn fails when neither direction moves, however long the transfer is.
type stallConn struct{ net.Conn }

func (c stallConn) Read(p []byte) (int, error) {
	_ = c.SetDeadline(time.Now().Add(stallTimeout))
	return c.Conn.Read(p)
}

func (c stallConn) Write(p []byte) (int, error) {
	_ = c.SetDeadline(time.Now().Add(stallTimeout))
	return c.Conn.Write(p)
}

// explain names the object in an error. A missing bucket is an outage, and not a missing pack.
func (b *bucket) explain(op, name string, err error) error {
	if err == nil {
		return nil
	}
	switch response := minio.ToErrorResponse(err); {
	// The client makes up that code for any 404, also for a proxy's whose server is down.
	case response.Code == minio.NoSuchKey && response.XMLName.Local == "":
		err = errors.New("HTTP 404 without an S3 error in it")
	case response.Code == minio.NoSuchKey:
		err = fs.ErrNotExist
	case response.StatusCode == http.StatusPreconditionFailed, response.Code == "ConditionalRequestConflict":
		err = ErrChanged
	case response.StatusCode == http.StatusForbidden:
		err = fmt.Errorf("%w (check the AWS_* variables or the credentials file)", err)
	case errors.Is(err, fs.ErrNotExist):
		err = errors.New(err.Error())
	}
	return fmt.Errorf("%s s3://%s/%s%s: %w", op, b.name, b.prefix, name, err)
}

func (b *bucket) put(ctx context.Context, name string, opts PutOptions, write func(io.Writer) error) error {
	u := &upload{bucket: b, ctx: ctx, file: name, opts: opts}
	err := write(u)
	if err == nil {
		err = u.finish()
	}
	if err != nil {
		u.abort()
	}
	return err
}

func (b *bucket) remove(ctx context.Context, name string) error {
	err := b.explain("delete", name, b.client.RemoveObject(ctx, b.name, b.prefix+name, minio.RemoveObjectOptions{}))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

func (b *bucket) fetch(ctx context.Context, name string) (io.ReadCloser, commit.Key, error) {
	body, _, header, err := b.client.GetObject(ctx, b.name, b.prefix+name, minio.GetObjectOptions{})
	if err != nil {
		return nil, commit.Key{}, b.explain("get", name, err)
	}
	signer, _ := commit.ParseKey(header.Get("X-Amz-Meta-" + signerMetadata)) // without one, the DID is resolved
	return body, signer, nil
}

func (b *bucket) list(ctx context.Context, dir string, visit func(string, time.Time) error) error {
	if dir != "" {
		dir += "/"
	}
	opts := minio.ListObjectsOptions{Prefix: b.prefix + dir, Recursive: true}
	for object := range b.client.ListObjectsIter(ctx, b.name, opts) {
		if object.Err != nil {
			return b.explain("list", dir, object.Err)
		}
		if err := visit(strings.TrimPrefix(object.Key, b.prefix), object.LastModified); err != nil {
			return err
		}
	}
	return ctx.Err() // a listing that is cancelled ends as a whole one does
}

// partSize is the most that an upload holds in memory. 10,000 parts make 78 GiB.
const partSize = 8 << 20

// An upload sends a small file in one request, and a large one in parts as it is written.
type upload struct {
	*bucket
	ctx  context.Context
	file string
	opts PutOptions

	buffer []byte
	id     string
	parts  []minio.CompletePart
}

func (u *upload) Write(p []byte) (int, error) {
	for rest := p; len(rest) > 0; {
		if len(u.buffer) == partSize {
			if err := u.sendPart(); err != nil {
				return 0, u.explain("put", u.file, err)
			}
		}
		n := min(len(rest), partSize-len(u.buffer))
		u.buffer, rest = append(u.buffer, rest[:n]...), rest[n:]
	}
	return len(p), nil
}

func (u *upload) metadata() minio.PutObjectOptions {
	opts := minio.PutObjectOptions{ContentType: "application/zstd", DisableContentSha256: true}
	if !u.opts.Signer.IsZero() {
		opts.UserMetadata = map[string]string{signerMetadata: u.opts.Signer.String()}
	}
	return opts
}

func (u *upload) withCondition(opts minio.PutObjectOptions) minio.PutObjectOptions {
	if u.opts.IfAbsent {
		opts.SetMatchETagExcept("*")
	} else if u.opts.IfMatch != "" {
		opts.SetMatchETag(strings.Trim(u.opts.IfMatch, `"`))
	}
	return opts
}

func (u *upload) sendPart() (err error) {
	if u.id == "" {
		if u.id, err = u.client.NewMultipartUpload(u.ctx, u.name, u.prefix+u.file, u.metadata()); err != nil {
			return err
		}
	}
	part, err := u.client.PutObjectPart(u.ctx, u.name, u.prefix+u.file, u.id, len(u.parts)+1,
		bytes.NewReader(u.buffer), int64(len(u.buffer)), minio.PutObjectPartOptions{Sha256Hex: digest(u.buffer), DisableContentSha256: true})
	if err != nil {
		return err
	}
	u.parts, u.buffer = append(u.parts, minio.CompletePart{PartNumber: part.PartNumber, ETag: part.ETag}), u.buffer[:0]
	return nil
}

func digest(data []byte) string {
	sum := sha256.Sum256(data)
	return hex.EncodeToString(sum[:])
}

func (u *upload) finish() (err error) {
	if u.id == "" {
		_, err = u.client.PutObject(u.ctx, u.name, u.prefix+u.file,
			bytes.NewReader(u.buffer), int64(len(u.buffer)), "", digest(u.buffer), u.withCondition(u.metadata()))
	} else if err = u.sendPart(); err == nil {
		_, err = u.client.CompleteMultipartUpload(u.ctx, u.name, u.prefix+u.file, u.id, u.parts, u.withCondition(minio.PutObjectOptions{}))
	}
	if err = u.explain("put", u.file, err); u.opts.IfMatch != "" && errors.Is(err, fs.ErrNotExist) {
		return ErrChanged
	}
	return err
}

// abort frees the parts. It is brief, as the deletion of a withdrawn account's pack may be waiting.
func (u *upload) abort() {
	if u.id != "" {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(u.ctx), time.Second)
		defer cancel()
		_ = u.client.AbortMultipartUpload(ctx, u.name, u.prefix+u.file, u.id)
	}
}
