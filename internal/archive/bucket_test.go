package archive_test

import (
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/starmirror/starmirror/internal/archive"
	"github.com/starmirror/starmirror/internal/archive/s3test"
	"github.com/starmirror/starmirror/internal/config"
)

const someDID = "did:plc:aaaaaaaaaaaaaaaaaaaaaaaa"

// scriptedBucket is for replies that a sound S3 server does not give.
func scriptedBucket(t *testing.T, reply http.HandlerFunc) archive.Destination {
	s := httptest.NewServer(reply)
	t.Cleanup(s.Close)
	for name, value := range s3test.Env() {
		t.Setenv(name, value)
	}
	settings := config.Config{S3Endpoint: s.URL}
	settings.ArchiveURL.Bucket = s3test.Bucket
	dest, err := archive.OpenDestination(settings)
	must(t, err)
	return dest
}

func TestAProxys404IsNeitherADeletionNorAMissingPack(t *testing.T) {
	for body, missing := range map[string]bool{
		"": false, "404 page not found": false, "<html><body>Not Found</body></html>": false,
		"<Error><Code>NoSuchBucket</Code></Error>": false, "<Error><Code>NoSuchKey</Code></Error>": true,
	} {
		dest := scriptedBucket(t, func(w http.ResponseWriter, _ *http.Request) {
			w.WriteHeader(http.StatusNotFound)
			fmt.Fprint(w, body)
		})
		if err := dest.Delete(t.Context(), someDID); (err == nil) != missing {
			t.Errorf("%q: Delete gave %v", body, err)
		}
		if _, _, err := dest.Fetch(t.Context(), someDID); err == nil || errors.Is(err, fs.ErrNotExist) != missing {
			t.Errorf("%q: Fetch gave %v", body, err)
		}
	}
}

func TestANewKeyInTheCredentialsFileNeedsNoRestart(t *testing.T) {
	for code, status := range map[string]int{"InvalidAccessKeyId": http.StatusForbidden, "ExpiredToken": http.StatusBadRequest} {
		dest := scriptedBucket(t, func(w http.ResponseWriter, r *http.Request) {
			if strings.Contains(r.Header.Get("Authorization"), "Credential=new/") {
				w.WriteHeader(http.StatusNoContent)
				return
			}
			w.WriteHeader(status)
			fmt.Fprintf(w, "<Error><Code>%s</Code></Error>", code)
		})
		file := filepath.Join(t.TempDir(), "credentials")
		for _, name := range []string{"AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_ACCESS_KEY", "AWS_SECRET_KEY", "AWS_PROFILE"} {
			t.Setenv(name, "")
		}
		t.Setenv("AWS_CONFIG_FILE", os.DevNull)
		t.Setenv("AWS_SHARED_CREDENTIALS_FILE", file)
		for _, key := range []string{"old", "new"} {
			must(t, os.WriteFile(file, []byte("[default]\naws_secret_access_key=secret\naws_access_key_id="+key), 0o600))
			if err := dest.Delete(t.Context(), someDID); (err == nil) != (key == "new") {
				t.Errorf("%s: with the %s key, Delete gave %v", code, key, err)
			}
		}
	}
}
