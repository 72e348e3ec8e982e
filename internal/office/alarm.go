package office

import "github.com/rs/zerolog"

// alarm is something about an object that a person has to look at. A transaction
// collects its alarms, and they are logged once it has committed.
type alarm struct {
	objectID string
	message  string
}

func disagreement(objectID, onBox, atOffice string) alarm {
	return alarm{objectID, "the box knew this object as " + onBox + ", and the office has it as " + atOffice + "; the office's status stands"}
}

func logAlarms(log zerolog.Logger, alarms []alarm) {
	for _, a := range alarms {
		log.Error().Str("object", a.objectID).Msg(a.message)
	}
}
