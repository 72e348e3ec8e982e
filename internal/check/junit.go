package check

import (
	"encoding/xml"
	"io"
	"strings"
)

type junitSuite struct {
	XMLName  xml.Name    `xml:"testsuite"`
	Name     string      `xml:"name,attr"`
	Tests    int         `xml:"tests,attr"`
	Failures int         `xml:"failures,attr"`
	Errors   int         `xml:"errors,attr"`
	Skipped  int         `xml:"skipped,attr"`
	Cases    []junitCase `xml:"testcase"`
	Out      string      `xml:"system-out,omitempty"`
}

type junitCase struct {
	Name    string     `xml:"name,attr"`
	Class   string     `xml:"classname,attr"`
	Failure *junitNote `xml:"failure"`
	Error   *junitNote `xml:"error"`
	Skipped *junitNote `xml:"skipped"`
	Out     string     `xml:"system-out,omitempty"`
}

type junitNote struct {
	Message string `xml:"message,attr"`
	Text    string `xml:",chardata"`
}

// WriteJUnit writes the report for a CI system. Unsafe is a failure and unclear
// an error, as is runErr, the error of Run: the file fails whenever the command does.
func (r Report) WriteJUnit(w io.Writer, runErr error) error {
	if runErr == nil && r.count(Unsafe)+r.count(Unclear) == 0 {
		runErr = r.Err()
	}
	if runErr != nil {
		run := Result{Situation: "the run", Finding: unclear(runErr.Error())}
		r.Results = append([]Result{run}, r.Results...)
	}
	suite := junitSuite{
		Name:     "orderd check",
		Tests:    len(r.Results),
		Failures: r.count(Unsafe),
		Errors:   r.count(Unclear),
		Skipped:  r.count(Skipped),
		Out:      strings.Join(r.Unseen, "\n"),
	}
	for _, result := range r.Results {
		c := junitCase{Name: result.Situation, Class: suite.Name}
		note := &junitNote{Message: result.sentence(), Text: result.Received}
		switch result.Verdict {
		case Unsafe:
			c.Failure = note
		case Unclear:
			c.Error = note
		case Skipped:
			c.Skipped = note
		default:
			c.Out = strings.TrimSpace(note.Message + " " + result.Note)
		}
		suite.Cases = append(suite.Cases, c)
	}
	text, err := xml.MarshalIndent(suite, "", "  ")
	if err != nil {
		return err
	}
	_, err = io.WriteString(w, xml.Header+"<testsuites>\n"+string(text)+"\n</testsuites>\n")
	return err
}
