package validate

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/grafana/grafana-foundation-sdk/go/cog"
	"github.com/grafana/grafana-foundation-sdk/go/cog/variants"
	"github.com/grafana/grafana-foundation-sdk/go/dashboard"
	"github.com/grafana/grafana-foundation-sdk/go/prometheus"
	"github.com/moby/buildkit/frontend/dockerfile/instructions"
	"github.com/moby/buildkit/frontend/dockerfile/linter"
	"github.com/moby/buildkit/frontend/dockerfile/parser"
	apps "k8s.io/api/apps/v1"
	core "k8s.io/api/core/v1"
	networking "k8s.io/api/networking/v1"
	meta "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	strictjson "sigs.k8s.io/json"
	"sigs.k8s.io/yaml"
)

const root = "../../.."

func read(t *testing.T, name string) []byte {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(root, "deploy", name))
	must(t, err)
	return data
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// strict decodes as the API server does: an unknown, repeated or wrongly cased field is an error.
func strict[T any](t *testing.T, doc []byte) (object T) {
	t.Helper()
	data, err := yaml.YAMLToJSONStrict(doc)
	must(t, err)
	faults, err := strictjson.UnmarshalStrict(data, &object)
	if err != nil || len(faults) > 0 {
		t.Fatalf("%T: %v %v", object, err, faults)
	}
	return object
}

func TestKubernetes(t *testing.T) {
	var (
		set      apps.StatefulSet
		ingress  networking.Ingress
		services = map[string]core.Service{}
	)
	for doc := range bytes.SplitSeq(read(t, "kubernetes.yaml"), []byte("\n---\n")) {
		var kind meta.TypeMeta
		must(t, yaml.Unmarshal(doc, &kind))
		switch kind.APIVersion + " " + kind.Kind {
		case "apps/v1 StatefulSet":
			set = strict[apps.StatefulSet](t, doc)
		case "networking.k8s.io/v1 Ingress":
			ingress = strict[networking.Ingress](t, doc)
		case "v1 Service":
			s := strict[core.Service](t, doc)
			services[s.Name] = s
		default:
			t.Fatalf("no type is known for %+v", kind)
		}
	}
	pod := set.Spec.Template
	container := pod.Spec.Containers[0]
	if !labels.SelectorFromSet(set.Spec.Selector.MatchLabels).Matches(labels.Set(pod.Labels)) {
		t.Error("the StatefulSet does not select its pods")
	}
	if services[set.Spec.ServiceName].Spec.ClusterIP != core.ClusterIPNone {
		t.Error("serviceName is not a headless Service")
	}
	for _, s := range services {
		if !slices.ContainsFunc(container.Ports, func(p core.ContainerPort) bool { return p.Name == s.Spec.Ports[0].TargetPort.StrVal }) {
			t.Errorf("the Service %s targets no port of the container", s.Name)
		}
	}

	backends := map[string]string{}
	for _, rule := range ingress.Spec.Rules {
		backends["https://"+rule.Host] = rule.HTTP.Paths[0].Backend.Service.Name
	}
	at := slices.IndexFunc(container.Env, func(v core.EnvVar) bool { return v.Name == "STARMIRROR_PEERS" })
	for i, peer := range strings.Split(container.Env[at].Value, ",") {
		if got, want := services[backends[peer]].Spec.Selector[apps.StatefulSetPodNameLabel], fmt.Sprint(set.Name, "-", i); got != want {
			t.Errorf("%s leads to the pod %q, want %s", peer, got, want)
		}
	}
}

func TestDockerfile(t *testing.T) {
	parsed, err := parser.Parse(bytes.NewReader(read(t, "Dockerfile")))
	must(t, err)
	for _, w := range parsed.Warnings {
		t.Error(w.Short)
	}
	stages, _, err := instructions.Parse(parsed.AST, linter.New(&linter.Config{
		Warn: func(rule, _, _, message string, _ []parser.Range) { t.Errorf("%s: %s", rule, message) },
	}))
	must(t, err)
	for i, stage := range stages {
		for _, command := range stage.Commands {
			c, ok := command.(*instructions.CopyCommand)
			switch {
			case !ok:
			case c.From == "":
				for _, path := range c.SourcePaths {
					_, err := os.Stat(filepath.Join(root, path))
					must(t, err)
				}
			case !slices.ContainsFunc(stages[:i], func(s instructions.Stage) bool { return s.Name == c.From }):
				t.Errorf("%s names no earlier stage", c)
			}
		}
	}
}

func TestDashboard(t *testing.T) {
	cog.NewRuntime().RegisterDataqueryVariant(prometheus.VariantConfig())
	var d dashboard.Dashboard
	data := read(t, "grafana-dashboard.json")
	// The strict decoder gives an empty list for no errors, and then leaves the panels out.
	if err := new(dashboard.Dashboard).UnmarshalJSONStrict(data); err != nil && err.Error() != "" {
		t.Error(err)
	}
	must(t, json.Unmarshal(data, &d))
	must(t, d.Validate())

	// promtool parses a query only as part of a rule.
	var rules []map[string]string
	for _, p := range d.Panels {
		if p.Panel == nil {
			continue
		}
		for _, target := range p.Panel.Targets {
			rules = append(rules, map[string]string{
				"record": fmt.Sprint("query", len(rules)), "expr": strings.ReplaceAll(expression(t, target), "$__rate_interval", "1m"),
			})
		}
	}
	if len(rules) == 0 {
		t.Fatal("the dashboard has no queries")
	}
	list, err := json.Marshal(rules)
	must(t, err)
	file := filepath.Join(t.TempDir(), "queries.yml")
	must(t, os.WriteFile(file, fmt.Appendf(nil, `{"groups": [{"name": "dashboard", "rules": %s}]}`, list), 0o600))
	if out, err := exec.Command("promtool", "check", "rules", file).CombinedOutput(); err != nil {
		t.Errorf("promtool: %v\n%s", err, out)
	}
}

func expression(t *testing.T, target variants.Dataquery) string {
	data, err := json.Marshal(target)
	must(t, err)
	var query struct{ Expr string }
	must(t, json.Unmarshal(data, &query))
	return query.Expr
}
