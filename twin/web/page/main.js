// Starts each part of the page.

import { startDemo } from "./demo.js";
import { startHeader } from "./header.js";
import { startLink } from "./link.js";
import { startLegend } from "./map/legend.js";
import { startMap } from "./map/map.js";
import { startSearch } from "./map/search.js";
import { startTimeline } from "./map/timeline.js";
import { startOverview } from "./overview.js";
import { startAdvice } from "./panels/advice.js";
import { startAlarms } from "./panels/alarms.js";
import { startAudit } from "./panels/audit.js";
import { startElement } from "./panels/element.js";
import { startSensors } from "./panels/sensors.js";
import { startTrends } from "./panels/trends.js";
import { startWhatIf } from "./panels/what-if.js";
import { startSession } from "./session.js";
import { network } from "./site.js";
import { startTabs } from "./tabs.js";

startLink();
startHeader();
startSession();
startOverview();
startTabs();
if (network.is_demo) startDemo();
startLegend();
startMap();
startSearch();
startTimeline();
startAdvice();
startAlarms();
startSensors();
startElement();
startTrends();
startWhatIf();
startAudit();
