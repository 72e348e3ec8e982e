//go:build unix

package e2e

import (
	"testing"

	"orderd/internal/testutil/apitest"
)

func TestABoxThatHandsOrdersOnForgetsThemAndStillReplays(t *testing.T) {
	t.Parallel()
	d, office := deploySQLite(t), newOffice(t)
	s := d.serve()
	first := d.send(s.client, "first").WantFirst(201) // whose key lasts a day
	s.stop()

	office.subscribe(d, "office", office.url)
	s = d.serve("--ttl", "1ms", "--retain", "1ms", "--retain-open", "1ms")
	apitest.Eventually(t, "the order is gone", func() bool { return s.client.Get(first.Location()).Status == 404 })
	if events, _ := office.counts(); events != 1 {
		t.Errorf("the office has %d events", events)
	}
	d.send(s.client, "first").WantReplayOf(first)
	apitest.Eventually(t, "its event is gone", func() bool { return s.client.Get("/events").Field("data") == "[]" })
	s.client.Get("/events?cursor=0").WantProblem(410, "cursor_expired")
}
