package officesim

import (
	"slices"
	"time"

	"orderd/internal/testutil/simhost"
)

// backup is a file that orderd backup made, or an image of the disk. An image
// comes back without orderd being told, as after the rollback of a virtual machine.
type backup struct {
	path    string
	isImage bool
}

// The judge's knowledge of a server is saved and restored with its files.
type (
	officeBackup struct {
		backup
		memory officeMemory
	}
	boxBackup struct {
		backup
		memory             boxMemory
		operator           string
		retain, retainOpen time.Duration
	}
)

func (l *life) backUp(n *node) backup {
	saved := backup{path: l.newPath("backup"), isImage: l.dice.Chance(0.6)}
	l.Tell("%s is backed up as number %d; an image: %v", n.name, l.paths, saved.isImage)
	if saved.isImage {
		n.SaveImage(saved.path)
	} else {
		n.Command("backup", saved.path)
	}
	return saved
}

// restore puts a backup on a stopped server, and starts that.
func (l *life) restore(n *node, saved backup) {
	l.Tell("%s is restored from %s", n.name, saved.path[len(l.dir)+1:])
	if saved.isImage {
		n.LoadImage(saved.path)
	} else {
		n.Command("restore", saved.path)
	}
	l.start(n)
	l.distrustClocks()
}

// workOn makes something for a restore to lose.
func (l *life) workOn(b *box) {
	for range 2 {
		l.send(b, l.newRequest(b.branch))
		l.trade()
		l.pause()
		l.decideSome()
		l.pause()
	}
}

func (l *life) backUpOffice() officeBackup {
	l.observe()
	saved := officeBackup{l.backUp(l.office.node), l.office.memory.clone()}
	l.office.backups = append(l.office.backups, saved)
	return saved
}

func (l *life) restoreOffice() {
	o := l.office
	l.start(o.node)
	if len(o.backups) == 0 || l.dice.Chance(0.5) {
		l.backUpOffice()
		l.workOn(l.anyBox())
		if l.dice.Chance(0.3) {
			l.replaceBox(l.anyBox()) // so that duplicates are among what is forgotten
			l.pause()
		}
	}
	l.killOffice()
	for _, b := range l.runningBoxes() {
		l.inspect(b)
		if l.dice.Chance(0.3) {
			l.cutOff(b)
		}
	}
	saved := simhost.OneOf(l.dice, o.backups...)
	l.rollBackOffice(saved.memory)
	l.restore(o.node, saved.backup)
	if l.dice.Chance(0.5) {
		l.decideSome() // before the boxes can tell it what it has forgotten
		l.decideSome()
	}
	if b := l.anyBox(); b.Retain > 0 && l.dice.Chance(0.4) {
		l.interruptRecovery(b)
	}
}

// interruptRecovery cuts a box off just as it has noticed that the office was
// restored. From then on its retention has to spare all that the office lacks.
func (l *life) interruptRecovery(b *box) {
	if !b.Running() || b.cutOff.Load() || l.statusOf(b).Waiting > 0 {
		return
	}
	const delay = 2 * time.Second
	b.Link.Set(simhost.Conditions{Delay: delay})
	noticed := func() bool { return l.statusOf(b).Waiting > 0 }
	for i := 0; i < 10 && !noticed(); i++ {
		l.pass(delay / 2)
	}
	l.cutOff(b)
	if !noticed() {
		return
	}
	l.tally["a recovery is interrupted"]++
	before := l.inspect(b)
	l.pass(b.Retain + 30*time.Second)
	after := l.inspect(b)
	for id, shown := range before {
		_, kept := after[id]
		if !kept && l.objects[id].shared && !l.office.memory.held[id].finished() {
			l.Fatal("a box deletes nothing that the office lacks", "%s has deleted %v, which was %v", b.name, l.objects[id], shown.state)
		}
	}
}

func (l *life) backUpBox(b *box) boxBackup {
	l.start(b.node)
	l.inspect(b)
	saved := boxBackup{
		backup: l.backUp(b.node), memory: b.memory.clone(),
		operator: b.operator, retain: b.Retain, retainOpen: b.RetainOpen,
	}
	b.backups = append(b.backups, saved)
	clear(b.unsent)
	return saved
}

// anyBackupOf takes a backup and works on, or else draws an older one.
func (l *life) anyBackupOf(b *box) boxBackup {
	if len(b.backups) == 0 || l.dice.Chance(0.5) {
		l.backUpBox(b)
		l.workOn(b)
	}
	return simhost.OneOf(l.dice, b.backups...)
}

func (l *life) restoreBox() {
	b := l.anyBox()
	saved := l.anyBackupOf(b)
	l.killBox(b)
	l.restoreOnto(b, saved)
	l.reopen(b)
}

func (l *life) restoreOnto(b *box, saved boxBackup) {
	b.memory = saved.memory.clone()
	b.operator = saved.operator
	b.Retain = saved.retain
	b.RetainOpen = saved.retainOpen
	b.joined = true
	b.bornAt = time.Now()
	l.restore(b.node, saved.backup)
}

// replaceBox shelves a box. The new one is empty, or has a backup of the old.
func (l *life) replaceBox(old *box) {
	fromBackup := l.dice.Chance(0.3)
	var saved boxBackup
	if fromBackup {
		saved = l.anyBackupOf(old)
	} else {
		l.workOn(old)
	}
	l.shelve(old)
	if l.dice.Chance(0.2) {
		l.decideSome()
		l.decideSome()
		l.outlastWindow()
	}

	b := l.successorOf(old)
	if l.dice.Chance(0.2) {
		l.setClockOf(b.node)
	}
	if fromBackup {
		l.restoreOnto(b, saved)
	} else {
		l.installEmpty(b)
	}
	l.reopen(b)
}

func (l *life) shelve(b *box) {
	l.killBox(b)
	b.shelved = true
}

func (l *life) successorOf(old *box) *box {
	b := l.newBox(old.branch)
	l.Tell("%s replaces %s", b.name, old.name)
	return b
}

func (l *life) installEmpty(b *box) {
	l.mendOffice()
	l.createDatabase(b.node)
	l.join(b)
	l.start(b.node)
}

// reopen lets clients retry on a box that has lost its memory, often before it has caught up.
func (l *life) reopen(b *box) {
	if l.dice.Chance(0.5) {
		l.cutOff(b)
	}
	l.pause()
	for range 2 + l.dice.IntN(4) {
		l.retry(b)
		if l.dice.Chance(0.2) {
			l.cancel(b, l.anyOrderOn(b))
		}
	}
	if l.dice.Chance(0.3) {
		l.settle() // while the keys are live
		l.cancel(b, l.anyOrderOn(b))
	}
}

func (l *life) bringBackOldBox() {
	isShelved := func(b *box) bool { return b.shelved }
	if !slices.ContainsFunc(l.boxes, isShelved) {
		b := l.anyBox()
		l.cutOff(b)
		l.replaceBox(b)
		l.pause()
	}
	l.bringBack(l.boxes[slices.IndexFunc(l.boxes, isShelved)])
}

// bringBack starts a box that was replaced, beside its successor if there is a place.
func (l *life) bringBack(old *box) {
	if active := l.activeBoxes(); len(active) == maxBoxes {
		successor := active[slices.IndexFunc(active, func(b *box) bool { return b.branch == old.branch })]
		l.shelve(successor)
	}
	l.Tell("%s turns up again", old.name)
	old.shelved = false
	l.mendBox(old)
}
