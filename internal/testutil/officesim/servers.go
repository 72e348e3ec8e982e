package officesim

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"orderd/internal/testutil/simhost"
)

// node is a server of either side.
type node struct {
	*simhost.Server
	name     string
	operator string // a token
	errors   *errorLog
	diskFull bool
}

type office struct {
	*node
	client  string // the token of a client of its own
	memory  officeMemory
	backups []officeBackup
}

type box struct {
	*node
	branch *branch
	memory boxMemory
	joined bool
	bornAt time.Time // when it joined, or was last restored

	shelved   bool // it was replaced, and may turn up again
	backups   []boxBackup
	overruled []*taken // whose final status here gave way to another

	portal atomic.Pointer[portal] // what answers in the office's place, or nil
	cutOff atomic.Bool            // nothing that it sends can arrive
	// unsent has the objects that it has taken while cut off, and of which there is
	// no other copy.
	unsent map[string]bool
}

// errorLog keeps the errors that a server has logged.
type errorLog struct {
	mu   sync.Mutex
	text strings.Builder
}

func (e *errorLog) Write(p []byte) (int, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.text.Write(p)
}

func (e *errorLog) mentions(text string) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return strings.Contains(e.text.String(), text)
}

func (l *life) newNode(name string) *node {
	n := &node{Server: simhost.NewServer(l.Story, l.program, l.newPath(name)), name: name, errors: new(errorLog)}
	n.Log = n.errors
	n.TTL = l.ttl
	if l.dice.Chance(0.7) {
		n.Retain = l.ttl + l.dice.Between(time.Minute, 2*time.Minute)
		n.RetainOpen = l.ttl
	}
	l.Tell("%s has --retain %s --retain-open %s", name, n.Retain, n.RetainOpen)
	return n
}

// createDatabase gives a server its first token, and perhaps a destination,
// without which --retain-open has no effect.
func (l *life) createDatabase(n *node) {
	n.operator = n.Command("token", "add", "--operator", "ops")
	if l.dice.Chance(0.15) {
		l.Tell("%s has a destination", n.name)
		n.Command("destination", "add", "hook", "http://"+receiverHost)
	}
}

func (l *life) installOffice() {
	l.office = &office{node: l.newNode("the office"), memory: newOfficeMemory()}
	l.office.Link = simhost.NewLink(l.linkDice(), simhost.Conditions{Delay: time.Millisecond}, l.internet.accept)
	l.createDatabase(l.office.node)
	l.office.client = l.office.Command("token", "add", "shop")
	l.start(l.office.node)
}

func (l *life) linkDice() simhost.Dice { return simhost.NewDice(l.seed, uint64(l.paths)) }

func (l *life) addBranch(name string) *branch {
	br := &branch{name: name, keysUsed: map[string]int{}}
	br.usualLink = simhost.OneOf(l.dice,
		simhost.Conditions{Delay: time.Millisecond},
		simhost.Conditions{Delay: 50 * time.Millisecond},
		simhost.Conditions{Delay: 50 * time.Millisecond},
		simhost.Conditions{Delay: 400 * time.Millisecond},
		simhost.Conditions{Delay: 50 * time.Millisecond, Rate: simhost.ThinLink},
	)
	l.Tell("%s has a link with %v", name, br.usualLink)
	for range 1 + l.dice.IntN(2) {
		file := l.newPath("token")
		token := l.office.Command("token", "add", "--box", name)
		l.Must(os.WriteFile(file, []byte(token), 0o600))
		br.tokenFiles = append(br.tokenFiles, file)
	}
	l.branches = append(l.branches, br)
	return br
}

// newBox is a computer with an empty disk.
func (l *life) newBox(br *branch) *box {
	name := fmt.Sprint(br.name, "-", len(l.boxes)+1)
	b := &box{node: l.newNode(name), branch: br, memory: newBoxMemory()}
	b.Link = simhost.NewLink(l.linkDice(), br.usualLink, l.route(b))
	l.boxes = append(l.boxes, b)
	return b
}

func (l *life) join(b *box) {
	l.Tell("%s joins", b.name)
	b.Command("office", "join", "http://"+officeHost, "--token-file", simhost.OneOf(l.dice, b.branch.tokenFiles...))
	if !b.joined {
		b.joined = true
		b.bornAt = time.Now()
	}
}

// start starts a server unless it runs.
func (l *life) start(n *node) {
	if !n.Running() {
		l.Tell("%s starts", n.name)
		n.Start()
	}
}

// activeBoxes are those that are in use, though they may be down.
func (l *life) activeBoxes() []*box {
	var active []*box
	for _, b := range l.boxes {
		if !b.shelved {
			active = append(active, b)
		}
	}
	return active
}

func (l *life) runningBoxes() []*box {
	var running []*box
	for _, b := range l.boxes {
		if b.Running() {
			running = append(running, b)
		}
	}
	return running
}

func (l *life) anyBox() *box { return simhost.OneOf(l.dice, l.activeBoxes()...) }

// clientToken makes a client when it is first needed, so a new box may get
// objects back before it knows their client.
func (b *box) clientToken(client string) string {
	if b.memory.tokens[client] == "" {
		b.memory.tokens[client] = b.Command("token", "add", client)
	}
	return b.memory.tokens[client]
}

// get decodes the answer to a GET, which must succeed.
func (l *life) get(n *node, token, path string, into any) {
	got := n.Call(token, http.MethodGet, path, "", "")
	if got.Status != http.StatusOK {
		l.Fatal("reads", "%s answers GET %s with %v", n.name, path, got)
	}
	l.Must(json.Unmarshal([]byte(got.Body), into))
}

// readFeed returns the events after a cursor, and the cursor that follows them.
func (l *life) readFeed(n *node, cursor string) ([]event, string) {
	const surelyFit = 30 // on one page, so a page with fewer is the last
	var events []event
	for {
		var page struct {
			Data []event
			Next string
		}
		l.get(n, n.operator, "/admin/events?limit=500&cursor="+cursor, &page)
		events = append(events, page.Data...)
		if len(page.Data) < surelyFit {
			return events, page.Next
		}
		cursor = page.Next
	}
}

// listAll returns every order and withdrawal that a server keeps, by id.
func (l *life) listAll(n *node) map[string]object {
	all := l.list(n, "/admin/orders")
	maps.Copy(all, l.list(n, "/admin/withdrawals"))
	return all
}

func (l *life) list(n *node, path string) map[string]object {
	all := map[string]object{}
	query := "?limit=500"
	for {
		var page struct {
			Data []object
			Next string
		}
		l.get(n, n.operator, path+query, &page)
		for _, o := range page.Data {
			all[o.ID] = o
		}
		if page.Next == "" {
			return all
		}
		query = "?limit=500&cursor=" + page.Next
	}
}
