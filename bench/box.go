package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"time"
)

// idle shows what orderd costs a small box: the bytes that it writes for one order
// at a time, and then its wake-ups while nothing happens.
func (b *bench) idle() {
	const orders, rest = 3000, 10 * time.Second
	office := newReceiver(0)
	defer office.Close()
	for _, flags := range [][]string{nil, {"--retain", "7d", "--retain-open", "30d"}} {
		file, name := b.newFile(""), "plain"
		s := b.start("orderd", file, flags...)
		if flags != nil {
			name = "with a destination and retention"
			b.addDestination(file, office.URL)
		}
		before := s.bytesWritten()
		workload{connections: 1, requests: orders, duration: time.Hour}.run(s)
		time.Sleep(5 * time.Second)
		bytes := s.bytesWritten() - before
		wakeUps, cpu := s.activity()
		time.Sleep(rest)
		wakeUpsAfter, cpuAfter := s.activity()
		fmt.Printf("%s: %.0f bytes written for an order; idle, %.0f wake-ups and %.1f ms of CPU a second\n",
			name, bytes/orders, (wakeUpsAfter-wakeUps)/rest.Seconds(), (cpuAfter-cpu)/1e6/rest.Seconds())
		s.stop()
	}
}

func (s *server) bytesWritten() float64 {
	return number(`\nwrite_bytes: (\d+)`, must(os.ReadFile(fmt.Sprintf("/proc/%d/io", s.cmd.Process.Pid))))
}

// activity is how often the server's threads have been scheduled, and for how many nanoseconds.
func (s *server) activity() (times, ns float64) {
	for _, path := range must(filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", s.cmd.Process.Pid))) {
		text := must(os.ReadFile(path))
		times, ns = times+number(`(\d+)\n`, text), ns+number(`^(\d+)`, text)
	}
	return times, ns
}

// slowDisk compares creates where every sync takes 5 ms more, as on an SD card.
// strace adds the time, and stops the server at no other call.
func (b *bench) slowDisk() {
	if _, err := exec.LookPath("strace"); err != nil {
		fmt.Println("skipped: there is no strace")
		return
	}
	b.wrapper = []string{"strace", "--daemonize", "--follow-forks", "--seccomp-bpf", "--output=/dev/null",
		"--trace=fsync,fdatasync", "--inject=fsync,fdatasync:delay_exit=5ms"}
	defer func() { b.wrapper = nil }()
	b.compare([]string{"orderd", "sqlite"}, func(name string) *server { return b.start(name, b.newFile("")) }, b.workloads()[:2]...)
}
