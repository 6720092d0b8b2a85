//go:build unix

package testserver

import (
	"errors"
	"fmt"
	"sync"
)

// templates holds clusters that initdb has made and that are never started. Copying one takes a
// fraction of the time of initdb. They are removed when the process ends.
var templates struct {
	mu    sync.Mutex
	byBin map[string]*Postgres // by the directory of the installation
}

// createData fills p's data directory with a new cluster.
func (p *Postgres) createData() error {
	template, err := templateFor(p.bin, p.owner)
	if err != nil {
		return err
	}
	return p.copyData(template)
}

// templateFor returns the template of an installation, and makes it if this is the first call.
func templateFor(bin string, owner account) (*Postgres, error) {
	templates.mu.Lock()
	defer templates.mu.Unlock()
	if template, ok := templates.byBin[bin]; ok {
		return template, nil
	}
	dir, err := owner.tempDir("querycache-template-")
	if err != nil {
		return nil, fmt.Errorf("testserver: %w", err)
	}
	template := &Postgres{bin: bin, dir: dir, owner: owner}
	if err := template.initdb(); err != nil {
		return nil, errors.Join(err, template.Close())
	}
	if templates.byBin == nil {
		templates.byBin = map[string]*Postgres{}
	}
	templates.byBin[bin] = template
	return template, nil
}
