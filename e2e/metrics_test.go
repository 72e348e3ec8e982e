//go:build unix

package e2e

import (
	"os/exec"
	"strings"
	"testing"

	"orderd/internal/testutil/apitest"
)

func TestSeriesExistFromTheStart(t *testing.T) {
	t.Parallel()
	s := deploySQLite(t).serve()
	first := s.operator.Get("/metrics").Want(200).Body
	order := s.client.Post("/orders", "k", apitest.Order).Want(201)
	s.client.Post("/orders", "k", apitest.Order).Want(201)
	s.client.Post("/orders", "k", apitest.OtherOrder).Want(422)
	s.client.Post(order.Location()+"/cancel", "c", "").Want(200)
	s.client.Post("/withdrawals", "w", "{").Want(400)
	s.operator.Put("/admin/market", `{"open":false}`).Want(200)
	s.client.Do("HEAD", "/healthz", "").Want(200)
	s.client.Do("DELETE", "/orders", "").Want(405)
	s.client.Get("/no/such/route").Want(404)
	counts := 0
	for line := range strings.Lines(s.operator.Get("/metrics").Body) {
		if series, _, _ := strings.Cut(line, " "); strings.HasPrefix(line, "orderd_requests_total") {
			if counts++; !strings.Contains(first, "\n"+series+" 0\n") {
				t.Errorf("%s did not start at 0", series)
			}
		}
	}
	if counts == 0 || !strings.Contains(first, `orderd_requests_total{method="POST",route="/orders",outcome="failed"} 0`) ||
		!strings.Contains(first, `orderd_request_duration_seconds_count{method="POST",route="/orders"} 0`) {
		t.Errorf("got %s", first)
	}
}

func TestMetricsAndTheAdvisedAlertsPassPromtool(t *testing.T) {
	t.Parallel()
	apitest.NeedProgram(t, "promtool")
	s := deploySQLite(t).serve()
	s.client.Post("/orders", "k", apitest.Order).Want(201)
	metrics := exec.Command("promtool", "check", "metrics")
	metrics.Stdin = strings.NewReader(s.operator.Get("/metrics").Want(200).Body)
	output(t, metrics)
	rules := exec.Command("promtool", "check", "rules", "/dev/stdin")
	rules.Stdin = strings.NewReader(blocks(t, "docs/monitor.md", "yaml")[0])
	if got := output(t, rules); !strings.Contains(got, "5 rules found") {
		t.Errorf("got %s", got)
	}
}
