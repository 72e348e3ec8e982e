package auth

import (
	"errors"
	"io/fs"
	"os"

	"orderd/internal/db"
	"orderd/internal/host"
)

// AddDefault makes the client "default" and writes its token to path. The file
// is on disk before tx commits, so no crash leaves a token that nobody has.
func AddDefault(tx db.Tx, path string) error {
	token, err := Add(tx, "default", Client)
	if err != nil {
		return err
	}
	// An existing file is kept, since it may belong to another database in the folder.
	if err := os.Rename(path, path+".old"); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return host.CreatePrivate(path, func(scratch string) error {
		return os.WriteFile(scratch, []byte(token+"\n"), 0o600)
	})
}
