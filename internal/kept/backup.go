package kept

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/starmirror/starmirror/internal/didname"
	"github.com/starmirror/starmirror/internal/durable"
)

// CopyFolder copies the kept copies in from to the folder to, which it makes if there are any.
// A daemon may be using from meanwhile. The files share nothing with the originals.
func CopyFolder(from, to string) error {
	return eachAccount(from, func(account string) error {
		err := copyAccount(from, to, account)
		// A copy that vanishes may only have been renewed under another name.
		for tries := 0; errors.Is(err, fs.ErrNotExist) && tries < 10; tries++ {
			err = copyAccount(from, to, account)
		}
		return err
	})
}

func copyAccount(from, to, account string) error {
	copies, err := readAccount(from, account, didname.DID(account))
	for _, c := range copies {
		if err == nil {
			err = copyFile(c.Path, filepath.Join(to, account, c.Name()))
		}
	}
	return err
}

func copyFile(from, to string) error {
	in, err := os.Open(from)
	if err != nil {
		return err
	}
	defer in.Close()
	err = durable.MkdirAll(filepath.Dir(to))
	if err != nil {
		return err
	}
	out, err := durable.Create(to)
	if err != nil {
		return err
	}
	defer out.Abort()
	_, err = io.Copy(out, in)
	if err != nil {
		return err
	}
	return out.Commit()
}
